# Bus engines seen as 16 × 16 images: 50,000 transitions from `python scripts/simulate_images.py`.
model:
  class_path: GLADIUS
  init_args:
    discount: 0.95
    anchor_action: replace
    anchor_reward: -5
    q:
      class_path: CNN
      init_args: {channels: [16, 32], hidden: [64]}
data:
  class_path: TransitionDataModule
  init_args: {train: images.npz, batch_size: 256}
