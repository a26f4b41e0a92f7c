"""The nonsmooth part h: closed forms, the CVXPY subproblem and its solvers."""
