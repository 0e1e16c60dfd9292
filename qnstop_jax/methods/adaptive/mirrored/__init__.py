"""The search on values alone, by mirrored designs: descents, sweeps, scans and averaging."""
