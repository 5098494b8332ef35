"""Limiting and transient distributions of Markov chains, accurate in every entry.

Q is the generator, and a row vector p(t) = p(0) exp(Q t) is the distribution at time t.

    limiting    `unrolled` for small chains, `frontal` for any, `pivoting` for derivatives
    transient   `resolvent` for small chains, `squaring` for any, `uniformization` for large ones
    reduction   `two_scales` for small chains whose fast transitions are known

`resolvent` subtracts one probability from another, and estimates the error. `two_scales` subtracts
only corrections, and checks that they are small. The others add positive terms, so the smallest
probabilities keep their digits. Derivatives come from differentiating the same steps: the usual
adjoint solve subtracts nearly equal passage times, and keeps no digit on a stiff generator.
"""
