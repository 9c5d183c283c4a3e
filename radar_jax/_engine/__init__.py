"""What every optimizer shares: the state, its guarded step, loops, and norms over pytrees."""
