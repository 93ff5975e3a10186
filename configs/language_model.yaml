# Fine-tune distilgpt2 by IQ-Learn. It needs the extra `language`, and two files of JSON lines such as
# {"prompt": "...", "completion": "..."}. Add --trainer.devices 2, and --trainer.strategy fsdp to shard it.
model:
  class_path: IQLearn
  init_args:
    discount: 1.0
    head: false
    q:
      class_path: LanguageModel
      init_args:
        model: distilbert/distilgpt2
        lora: 0
data:
  sequences: texts.jsonl
  val: held_out.jsonl
  tokenizer: distilbert/distilgpt2
  max_length: 256
