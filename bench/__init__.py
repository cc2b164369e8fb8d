"""Measurements. Linux only; everything stays on loopback. See docs/performance.md."""
