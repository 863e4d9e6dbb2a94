"""The names of JAX's primitive operations, in groups by what is known of them.

Each group lists the operations that are known to have a property which an analysis can exploit. An
operation that is in no group, because it is new to JAX or a user defined it, thus gets the safe
reading: it may jump, each of its results depends on all of its operands, and it is neither linear
nor monotone. To teach the analyses a new operation, add its name here.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Operations that hold other traced functions.

SCAN, WHILE, COND = "scan", "while", "cond"
LINEAR_SOLVE, CUSTOM_VMAP, SEALED = "custom_linear_solve", "custom_vmap_call", "sealed"
CHECKPOINT, CUSTOM_JVP, CUSTOM_VJP = "remat2", "custom_jvp_call", "custom_vjp_call"
# What a `custom_vjp` leaves in a derivative: a linear map that can only be transposed.
REVERSE_RULE = "custom_lin"
# These only call a function, so nothing but speed or a shield is lost when they are opened.
PLAIN_CALLS = _names("jit closed_call eval_jaxpr shielded") | {CHECKPOINT}

# JAX is moving towards one primitive for all "high-level" operations. Its parameter is an object
# that can expand into ordinary operations and that has its own derivative, as a `custom_jvp` has.
# So it is read as one, unless the object's class is among these.
HIGH_LEVEL = "call_hi_primitive"
HIGH_LEVEL_CLASSES = {"RematTraced": CHECKPOINT, "CustomVJPTraced": CUSTOM_VJP}
OTHER_NAMES = {"call_hi_primitive_linearized": REVERSE_RULE}

# The names under which `jit` records some of `jax.numpy`'s functions.
TAKES = _names("_take take_along_axis")
WHERE = "_where"

NEW_REFERENCES = _names("new_ref empty_ref")
CALLBACKS = _names("pure_callback io_callback debug_callback")

# Operations that move entries about.

CONVERT = "convert_element_type"
# These only give a value another shape or type.
COPIES = _names("broadcast_in_dim copy reshape squeeze") | {CONVERT}
# These repeat a value or change its type, and leave each entry on the axis where it was.
BROADCASTS = frozenset(["broadcast_in_dim", CONVERT])
# Each entry of the result is an entry of an operand, and no operand's value decides which.
REARRANGING = _names(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)
# Each entry of the result is an entry of a float operand or its negative. Other operands, such as
# indices and conditions, may decide which.
SELECTING = (
    REARRANGING | COPIES | _names("dynamic_slice dynamic_update_slice gather scatter select_n neg")
)
INDEXED_READS = _names("gather dynamic_slice")
SCATTERS = _names("scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max")
# XLA folds these into the operations that use them, so their results are not worth keeping.
FREE = _names("broadcast_in_dim iota reshape squeeze") | {CONVERT}

# Operations with kinks, jumps or poles.

KINKS = _names(
    """abs max min clamp reduce_max reduce_min sort cummax cummin top_k reduce_window_max
    reduce_window_min scatter-max scatter-min"""
)
COMPARISONS = _names("lt le gt ge")
# These compare in an order that includes NaN, as a search in a sorted table does.
TOTAL_COMPARISONS = _names("lt_to le_to")
EQUALITIES = _names("eq ne")
ROUNDINGS = _names("floor ceil round sign")
ARG_EXTREMA = _names("argmax argmin")
JUMPS = EQUALITIES | TOTAL_COMPARISONS | ROUNDINGS | ARG_EXTREMA | {"rem"}
# The value or the slope of these is infinite at some finite first operand.
SINGULAR = _names("log log1p log2 log2p1 sqrt rsqrt cbrt pow")

# Operations that work entry by entry.

SMOOTH_ELEMENTWISE = SINGULAR | _names(
    """add add_any sub mul div neg fma fmuladd integer_pow square one_minus_square exp exp2 exp2m1
    expm1 logistic sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh sinpi cospi
    tanpi asinpi acospi atanpi atan2pi erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac
    igamma_grad_a regularized_incomplete_beta bessel_i0e bessel_i1e real imag complex conj copy
    stop_gradient is_finite nextafter"""
)
ELEMENTWISE = (
    SMOOTH_ELEMENTWISE
    | COMPARISONS
    | TOTAL_COMPARISONS
    | EQUALITIES
    | ROUNDINGS
    | _names("abs max min clamp rem and or not xor")
    | {CONVERT}
)
# The operations from which a monotone function of one number is usually built. The second line has
# those that JAX's own smooth functions, such as softplus, use to avoid overflow.
IN_MONOTONE_MAPS = (
    _names(
        """add sub mul div neg pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p
        logistic erf erfc erf_inv tanh sinh asinh atanh atan copy"""
    )
    | (_names("abs max min select_n") | EQUALITIES | COMPARISONS | TOTAL_COMPARISONS)
    | {CONVERT}
)
# These are monotone in one operand, when any other is constant.
MONOTONE = _names("add sub mul div exp expm1 log log1p sqrt") | COMPARISONS
# These keep finite operands finite, so that zero times their result is zero.
FINITE = _names("add sub mul neg max min") | BROADCASTS

# Operations that combine entries.

SUMS = _names("add add_any sub reduce_sum cumsum scatter-add")
PRODUCTS = _names("mul dot_general")
# These take exponentials of linear functions to other such exponentials.
POWERS = _names("mul div sqrt integer_pow square")
REDUCTIONS = ARG_EXTREMA | _names(
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor"
)
CUMULATIONS = _names("cumsum cumprod cummax cummin cumlogsumexp")
# In a derivative, these multiply many tangents by many coefficients, or solve for tangents.
CONTRACTIONS = _names("dot_general conv_general_dilated polynomial scatter-mul")
SOLVES = frozenset(["triangular_solve", LINEAR_SOLVE])

_LINEAR_ALGEBRA = _names(
    """cholesky cholesky_update eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr
    schur svd symmetric_product tridiagonal tridiagonal_solve fft dot_general_ext
    ragged_dot_general"""
)
# These pass values on unchanged, between devices or through a mutable array.
_BOOKKEEPING = NEW_REFERENCES | _names(
    """broadcast_to device_put name optimization_barrier reduce_precision stage tie zeros_like
    sharding_constraint layout_constraint relayout reshard pvary psum psum_invariant all_gather
    xla_metadata_value get swap addupdate freeze check debug_print dce_sink select_if_vmap
    nonbatchable nondifferentiable_backward nontraceable maybe_set"""
)
# These are as smooth as the functions that they hold.
_HOLDERS = (
    PLAIN_CALLS
    | {SCAN, WHILE, COND, CUSTOM_JVP, CUSTOM_VJP, CUSTOM_VMAP, REVERSE_RULE}
    | _names("reduce reduce_window linear_call remat_opt composite shard_map xla_metadata_call")
)
_OURS = _names("absorbing_mul absorbing_div basis_sums linear_map root sealed")

# These add no kink and no jump to those of their operands and of any functions that they hold.
# A callback is the usual way to call a special function of SciPy's, so it counts as one of those.
SMOOTH = frozenset().union(
    *(SMOOTH_ELEMENTWISE, SELECTING, SCATTERS - KINKS, SUMS, CONTRACTIONS, SOLVES, CALLBACKS),
    *(_LINEAR_ALGEBRA, _BOOKKEEPING, _HOLDERS, _OURS),
    _names("reduce_prod cumprod cumlogsumexp reduce_window_sum random_gamma random_gamma_grad"),
)
KNOWN = SMOOTH | KINKS | COMPARISONS | JUMPS
