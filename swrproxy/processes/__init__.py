"""Running workers as processes: sockets, signals, and the supervisor of several."""
