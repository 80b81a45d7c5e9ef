// Functional ANOVA with Matérn 3/2 terms: non-centred, with contrasts. The response is Gaussian
// with a Matérn residual and white noise, or Poisson with a level for each unit.
functions {
  // One kernel value for each distinct distance, which is quicker than gp_matern32_cov.
  matrix correlation(vector distance, array[] int pair, int sites, real length, real jitter) {
    vector[rows(distance)] s = distance * (sqrt(3) / length);
    vector[rows(distance)] values = (1 + s) .* exp(-s);
    return add_diag(to_matrix(values[pair], sites, sites), jitter);
  }
}
data {
  int<lower=0, upper=1> gaussian;
  int sites, units, cells, terms, contrasts, distances, picks;
  vector[distances] distance;
  array[sites * sites] int pair;
  array[terms + 1] int first;  // each term's first contrast
  matrix[contrasts, cells] loading;
  array[units] int cell;
  matrix[sites, units] y;
  matrix[sites, cells] totals;
  real area, jitter, intercept_mean, intercept_sd, extra_sd;
  vector[terms + gaussian] scale_sd, length_mean, length_sd;
  matrix[picks, contrasts] weights;
  array[picks] int site;
}
transformed data {
  row_vector[units] unit_totals = rep_row_vector(1, sites) * y;
}
parameters {
  vector<lower=0>[terms + gaussian] scale, length;
  real<lower=0> extra;  // the sd of the white noise, or of the units' levels
  real intercept;
  matrix[sites, contrasts] white;
  vector[gaussian ? 0 : units] unit_white;
}
model {
  matrix[sites, contrasts] fields;
  for (t in 1:terms) {
    int last = first[t + 1] - 1;
    fields[:, first[t]:last] = cholesky_decompose(
      correlation(distance, pair, sites, length[t], jitter)
    ) * (scale[t] * white[:, first[t]:last]);
  }
  matrix[sites, cells] means = intercept + fields * loading;
  scale ~ normal(0, scale_sd);
  length ~ lognormal(length_mean, length_sd);
  extra ~ normal(0, extra_sd);
  intercept ~ normal(intercept_mean, intercept_sd);
  to_vector(white) ~ std_normal();
  if (gaussian) {
    matrix[sites, sites] root = cholesky_decompose(add_diag(
      square(scale[terms + 1]) * correlation(distance, pair, sites, length[terms + 1], jitter),
      square(extra)
    ));
    target += -0.5 * dot_self(to_vector(mdivide_left_tri_low(root, y - means[:, cell])))
              - units * sum(log(diagonal(root)));
  } else {
    // The Poisson likelihood through its sufficient statistics.
    vector[units] level = extra * unit_white;
    row_vector[cells] rate = rep_row_vector(area, sites) * exp(means);
    unit_white ~ std_normal();
    target += dot_product(to_vector(totals), to_vector(means)) + unit_totals * level
              - rate[cell] * exp(level);
  }
}
generated quantities {
  vector[picks] effects;
  {
    matrix[sites, contrasts] fields;
    for (t in 1:terms) {
      int last = first[t + 1] - 1;
      fields[:, first[t]:last] = cholesky_decompose(
        correlation(distance, pair, sites, length[t], jitter)
      ) * (scale[t] * white[:, first[t]:last]);
    }
    effects = rows_dot_product(weights, fields[site]);
  }
}
