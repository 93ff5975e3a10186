# Madison buses: a policy, and one of the many rewards that explain it.
model:
  class_path: IQLearn
  init_args: {discount: 0.95, q: neural}
data:
  path: data/bus/madison_groups_1_4.csv  # docs/data.md, "Public data", says where to get it
  id: bus
  time: t
  state: [mileage]
  action: decision
