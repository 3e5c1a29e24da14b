"""What every call goes through, in order: read, presolve, choose, run, judge and report."""
