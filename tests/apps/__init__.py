"""`make apps`: real applications behind a real process, driven in Chromium."""
