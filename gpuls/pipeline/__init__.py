"""What every call goes through: read input, presolve, choose, chunk, run, judge, report."""
