"""The machinery that all least-squares estimators share.

What keeps the iteration quick and safe:

- The gain is refactored only while steps are large or shrink slowly; otherwise only vectors travel. The gain of a
  start is poor on short lines, so the next frame makes a new one, unless the deviations have.
- An old gain is not trusted blindly. If it promises to lower the objective by more than there is to gain, its step is
  not taken, and each step gets a new gain for as long as that is quick.
- A step that raises the objective is shortened, unless the next one promises to make the rise good. If the promise
  fails, the iteration goes back. A warm start that fails, or proves far off, is tried again from scratch.
- A minimum is in doubt if the iteration failed, a voltage is implausible, or the objective is one that noise never
  gives (from the last estimate, by more than 10,000). The search from other starts ends when a minimum is beyond doubt
  or two starts reach the same plausible one. The lowest wins, but a plausible one that fits beats any other. A fault
  that lasts is looked into once. `lav` has no chi-square test, and searches only for the first two reasons.
- In the start, an unmetered branch pulls weakly towards its ratio without load, in which unequal shunts count too.
- Currents are first read in rectangular form, and lone ammeters not at all, because the polar form is useless far from
  the solution. A phasor smaller than three of its deviations stays rectangular.
- Exact readings hold to 1e-8 of a typical deviation, or to the rounding of a tiny impedance's flow. If they are met
  only slowly, as beside PMU currents, they get the largest weight that the arithmetic bears.
- When a power or current deviation is below a thousandth of the typical one, or a pivot loses more than eleven digits,
  the gain is formed and factored in twice the precision. The typical deviation is the fourth power of the mean fourth
  root of those of the group's power and current readings.
- Before another reading is dropped, a very fine one is tested as if its deviation were 0.3% of the typical one.
- The rough fit for wild readings takes 16 steps. Readings are dropped if they lie beyond 30 deviations from it, and
  within a factor of ten of the worst.

A group without the capability `scale-free` solves from one start, with unguarded steps, and with constants in per unit
that suit deviations of about 0.01 pu.
"""
