# Every combination of the swept values.
params: {}  # one grid, such as {lambda: "0.1,1,10"}
grids: []   # several grids, one after another, each crossed with `params`
