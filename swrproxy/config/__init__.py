"""From a TOML file, flags and the environment to frozen, validated settings."""
