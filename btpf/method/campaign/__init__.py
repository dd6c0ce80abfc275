"""Life in a running campaign: from replicates, test conditions, finished cells and the cells that still run.

| Module | Its job |
|---|---|
| `conditions` | A cell's replicates and test conditions, from the cell list |
| `trace` | One cell's smoothed SoH against its age, in bounded space |
| `curves` | Many such curves as one table, and the inputs that are read from them |
| `regression` | A Gaussian process over those inputs, the conditions and the group |
| `candidates` | The ways to forecast one cell from the others, each with its variance |
| `model` | A snapshot of a campaign, and the forecast that pools the candidates |
| `ahead` | The fade curve from now to the end of life, and the chance of a target |
"""
