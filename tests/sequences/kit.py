import irl_lightning as irl


def fit(model, data, **options):
    quiet = {} if "out" in options else {"logger": False, "enable_checkpointing": False}
    return irl.fit(model, data, enable_progress_bar=False, **quiet, **options)
