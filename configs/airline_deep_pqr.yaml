# Airlines: the reward of serving a city pair, where staying out pays nothing.
model:
  class_path: DeepPQR
  init_args: {discount: 0.95, anchor_action: 0, anchor_reward: 0}
data:
  path: data/airline/airline*.csv  # docs/data.md, "Public data", says where to get it
  id: [CarrID, Segid]
  time: yearq
  state: [Dist, Dist_sq, ln2002pssgrdens, seg_entry_t, nonstop_comps, orig_share, dest_share, any_origin, any_dest]
  action: seg_entry_tplus1
  val_fraction: 0.2
