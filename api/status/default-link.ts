/** The default link's condition that says whether every changed `defaultLink` value has taken effect. */
export const CHART_VALUES_APPLIED = "ChartValuesApplied";
