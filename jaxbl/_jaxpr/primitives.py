"""JAX's primitives, by what is known of them. One that is in no list is assumed to be anything."""

COMPARISONS = {"lt", "le", "gt", "ge"}
LOGIC = {"eq", "ne", "and", "or", "xor", "not", "is_finite"}
# These work entry by entry, as do the next three lists.
POLYNOMIAL = {
    *("add", "add_any", "sub", "neg", "mul", "square", "integer_pow", "convert_element_type")
}
ANALYTIC = {
    *("div", "exp", "exp2", "expm1", "exp2m1", "log", "log2", "log1p", "log2p1"),
    *("sin", "cos", "tan", "sinpi", "cospi", "tanpi", "sinh", "cosh"),
}
# Smooth by name, but sqrt(z * z) and z * tanh(1e9 * z) are kinks.
SHARP = {
    *("sqrt", "rsqrt", "cbrt", "pow", "logistic", "tanh", "erf", "erfc", "erf_inv"),
    *("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "lgamma", "digamma"),
    *("asinpi", "acospi", "atanpi", "atan2pi"),
}
# JAX differentiates some of these only once, or only in some arguments.
SPECIAL = {
    *("igamma", "igammac", "igamma_grad_a", "regularized_incomplete_beta", "polygamma", "zeta"),
    *("bessel_i0e", "bessel_i1e"),
}
KINKS = {"abs", "max", "min", "clamp", "sign", "select_n"}
STEPS = {"floor", "ceil", "round", "rem"}
# Sums and products in one step. They are written out before a model is read.
FUSED = {"polynomial", "fma", "fmuladd", "one_minus_square"}
ELEMENTWISE = {
    *(COMPARISONS | LOGIC | POLYNOMIAL | ANALYTIC | SHARP | SPECIAL | KINKS | STEPS | FUSED),
    "stop_gradient",
}
EXPONENTIALS = {"exp", "exp2", "expm1", "exp2m1", "sinh", "cosh"}
# These are NaN or infinite for some operands of moderate size.
PARTIAL = {
    *(SPECIAL | EXPONENTIALS),
    *("div", "rem", "sqrt", "rsqrt", "pow", "log", "log2", "log1p", "log2p1", "tanpi", "erf_inv"),
    *("asin", "acos", "asinpi", "acospi", "acosh", "atanh", "lgamma", "digamma"),
}

# These rearrange one operand, whatever its type.
RESHAPES = {"reshape", "squeeze", "transpose", "broadcast_in_dim", "rev", "slice", "copy", "tile"}
# These are linear in each float operand.
LINEAR = RESHAPES | {
    *("split", "unstack", "concatenate", "stack", "pad", "iota"),
    *("dynamic_slice", "dynamic_update_slice", "gather"),
    *("reduce_sum", "cumsum", "dot_general", "conv_general_dilated"),
}
PRODUCTS = {"dot_general", "conv_general_dilated", "bcoo_dot_general"}  # with a matrix or a filter
SCATTERS = {"scatter", "scatter-add"}
RANKINGS = {"reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k", "argmax", "argmin"}
ACCUMULATIONS = {
    *("reduce_prod", "cumprod", "cumlogsumexp"),
    *("reduce_window_sum", "reduce_window_max", "reduce_window_min"),
}
PRINTS = {"debug_print", "debug_callback"}
# What users write for some of them.
SPELLINGS = {"select_n": "where", "dot_general": "@", "integer_pow": "**", "pow": "**", "mul": "*"}
SPELLINGS |= {"div": "/", "reduce_max": "max", "reduce_min": "min"}
SPELLINGS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
