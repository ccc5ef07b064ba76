"""A callback that the processes of a distributed run import by name."""

import torch
from lightning.pytorch import Callback


class Probe(Callback):
    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.batch = batch["clean"]

    def on_train_end(self, trainer, pl_module):
        record = {"state": pl_module.state_dict(), "batch": self.batch}
        torch.save(record, f"{trainer.default_root_dir}/rank{trainer.global_rank}.pt")
