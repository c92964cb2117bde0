"""One job: from settings to a result, and the folder that holds it."""
