import fc from 'fast-check';

/** Property tests repeat exactly; set SEED to explore. */
export const SEED = Number(process.env.SEED ?? 20_261_220);

fc.configureGlobal({ seed: SEED });
