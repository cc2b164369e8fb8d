"""What is purged?"""
