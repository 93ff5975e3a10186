"""The first screen of `irl-lightning fit --help`. It imports nothing, so that it shows at once."""

TEXT = """\
usage: irl-lightning fit --model NAME --data.path FILE --data.state COLUMNS --data.action COLUMN [options]

Fit an estimator to a table of decisions. For example:

  irl-lightning fit --model NFXP --model.discount 0.95 \\
      --model.utility '{keep: -theta * mileage, replace: -RC}' --model.parameters '{theta: 1, RC: 1}' \\
      --data.path buses.csv --data.id id --data.time t --data.state mileage --data.action action --out run

The model
  --model NAME           a reward of free form: GLADIUS, DeepPQR, IQLearn; named parameters: NFXP, CCP, TDCCP;
                         static: Logit. --help-all lists the others.
  --import MODULE        where an estimator of your own is defined, so that --model can name it
  --model.discount       how much the future counts
  --model.anchor_action  for a free form: an action whose reward (--model.anchor_reward) you know
  --model.anchor_column  in its place: the column that names such an action in each row
  --model.utility        for named parameters: a formula for each action, with --model.parameters
  --model.help NAME      all of one estimator's options

The data
  --data.path            a CSV, Parquet, Excel or Stata file, or a folder (--data.train for images)
  --data.state           the state columns, as in '[mileage, price]'
  --data.action          the column of choices
  --data.id, --data.time who chose, and when; a static model needs neither
  --data.alternative     for long data, with a row for each alternative: the column that names it
  --data.trips           for --model RouteChoice, with --data.network: trips on a road network

The run
  --config FILE          a YAML file of these options; later flags win
  --out FOLDER           where to write it, with --overwrite or --resume if it exists
  --trainer.devices N    and any other option of Lightning's Trainer
  --help-all             every option
"""
