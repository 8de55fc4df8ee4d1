"""Compiled sparse algebra on 2x2 blocks, one block row per bus.

Meters are paired into ports (|V| with angle, P with Q, |I| with angle), so the Jacobian has one block per port and bus.
One pass gives the residuals and the gradient without forming it, and takes power ports two to a block.

The ordering and the symbolic factor are computed once, and terms are added straight into the factor's storage through
precomputed slots. Columns of a supernode are applied four at a time. A large grid's factor does not fit the core's own
cache, so the substitutions and the assembly prefetch what they will need.
"""
