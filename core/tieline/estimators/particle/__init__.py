"""The reduced-order distributed unscented particle filter (Asif, Mohammadi and Saxena), and the dynamics it follows.

An area's subsystem is its own buses and the voltages at the far ends of its tie lines, so neighbours overlap.

1. Forcing terms. An area moves its own buses by the equations. For each border bus, its owner sends the next value as a
   Gaussian that is linear in the shared states. No parameter leaves its area; a bundle holds only the power-flow
   voltage of the far ends.
2. Unscented proposal. Sigma points linearize the meters around the prediction, and again around the update if need be.
   Each particle is drawn from its own updated Gaussian, and its weight corrects for the linearization. If fewer than
   80% of the particles would stay effective, 0.8 or all of the cloud's covariance is moved into those Gaussians first.
   Resampling is systematic.
3. Neighbours' observations. Each area sends what its readings say about the shared states, as a Gaussian likelihood.
   It enters the neighbour's proposal and weights.
4. Fusion. The areas that follow a state average their means, weighted by information. The paper draws shared states
   anew with the summed information. We shift them and keep their spread, because the areas have used the same readings,
   and because a new draw would lose their correlations.

`objective` is the chi-square statistic of each area's readings against its prediction. Fewer than 2% of effective
particles, or 5, give a warning of collapse. A wait of more than 2 s between frames is predicted as 2 s. An exact
reading is given a deviation of 0.001 pu, with a warning. When a neighbour is lost, its border buses are estimated from
the area's own meters, with a warning.
"""
