# Two narrow layers, on the differential principal axes (the default).
_target_: dml_lightning.Model
width: null       # null chooses from the number of axes and samples
depth: 2
activation: silu  # or softplus, tanh, sigmoid, relu
pca: true
input_gain: 2.0   # scales the first layer's starting weights
input_bias: 2.0   # the deviation of the first layer's starting biases
