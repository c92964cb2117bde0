"""The source of the MLflow model. MLflow stores this file and runs it, in place of a pickle."""

from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel, PythonModelContext

from dml_lightning.pricer.pricer import Pricer


class ServedPricer(PythonModel):
    """Answers a table of inputs with a table of prices and Greeks."""

    def load_context(self, context: PythonModelContext) -> None:
        self.pricer = Pricer.load(context.artifacts["pricer"])

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        inputs = model_input[list(self.pricer.inputs)].to_numpy(dtype=float)
        return pd.DataFrame(self.pricer.predict(inputs).columns())


set_model(ServedPricer())
