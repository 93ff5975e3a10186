# Madison buses: Rust's model by maximum likelihood.
model:
  class_path: NFXP
  init_args:
    discount: 0.9999
    utility: {keep: -0.001 * theta * mileage, replace: -RC}
    parameters: {theta: 1, RC: 1}
    transitions:
      Increments: {column: mileage, n_states: 90, reset_on: replace}
data:
  path: ../shared/data/bus/madison_groups_1_4.csv  # point --data.path at your copy
  id: bus
  time: t
  state: [mileage]
  action: decision
