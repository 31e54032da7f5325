"""What one call runs with: its seed, clock, device, fellow processes and compiler."""
