# Madison buses: the cost of running an engine, given the cost of replacing it.
model:
  class_path: GLADIUS
  init_args: {discount: 0.95, anchor_action: replace, anchor_reward: -8.28}
data:
  path: data/bus/madison_groups_1_4.csv  # docs/data.md, "Public data", says where to get it
  id: bus
  time: t
  state: [mileage]
  action: decision
