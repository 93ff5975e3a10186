# Madison buses: Rust's two parameters, without a transition model.
model:
  class_path: TDCCP
  init_args:
    discount: 0.95
    utility: {keep: -0.001 * theta * mileage, replace: -RC}
    parameters: {theta: 1, RC: 1}
data:
  path: data/bus/madison_groups_1_4.csv  # docs/data.md, "Public data", says where to get it
  id: bus
  time: t
  state: [mileage]
  action: decision
