# Madison buses, for `irl-lightning compare`: each estimator gets the settings that it takes.
models: all
model:
  discount: 0.95
  utility: {keep: -0.001 * theta * mileage, replace: -RC}
  parameters: {theta: 1, RC: 1}
  anchor_action: replace
  anchor_reward: -8.28
  transitions:
    Increments: {column: mileage, n_states: 90, reset_on: replace}
data:
  path: data/bus/madison_groups_1_4.csv  # docs/data.md, "Public data", says where to get it
  id: bus
  time: t
  state: [mileage]
  action: decision
