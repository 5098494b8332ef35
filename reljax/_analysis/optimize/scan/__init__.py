"""The global search over a few variables: a scan of each range, refined around its minima.

For a continuous variable, start at `passes`. It repeats `one_pass` over the `segments` of the
range, on finer grids while `ripples` finds the last too coarse. `brackets` judges the interval
between two points, and closes in on a minimum. For listed values and whole numbers, start at
`discrete`. `density` sets the grids' sizes. `unimodal` is a fast path in place of `passes`.
These words recur:

    probe       one evaluation of the objective and the constraints (see `merit.Probe`)
    merit       the number to minimise: the objective, or if infeasible the worst violation
    tier        feasible, or a degree of infeasibility; probes compare by tier, then by merit
    incumbent   the best probe known so far, against which others are pruned
    coordinate  the roughly logarithmic u in which a variable is searched (see `scale`)
    tail        the values very near 0 or 1, searched again in the logarithm of their distance
    ripples     local minima that lie closer together than the grid's points
"""
