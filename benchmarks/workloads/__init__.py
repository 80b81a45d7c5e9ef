"""One module for each workload. Each has TITLE, WANTED, cases(folder, toy) and targets(results)."""

MODULES = {
    "W1": "weather",
    "W2": "climate",
    "W3": "fluxes",
    "W4": "bubbles",
    "W5": "pairs",
    "W6": "forests",
}
