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
  path: data/bus/madison_groups_1_4.csv  # docs/data.md, "Public data", says where to get it
  id: bus
  time: t
  state: [mileage]
  action: decision
