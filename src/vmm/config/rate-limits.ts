// Rate limits as a VM's config has them, and as a device takes them.
import * as v from 'valibot';
import { UsageError } from '../../base/errors.js';
import { suggest } from '../../base/suggest.js';
import type { RateLimit } from '../../device/rate-limiter.js';
import type { TokenBucketConfig } from '../../device/token-bucket.js';
import { group, integer, path, size } from './fields.js';

export const TokenBucketSchema = group({
  size: size(),
  one_time_burst: v.optional(size()),
  refill_time: integer(0, Number.MAX_SAFE_INTEGER),
});
export const RateLimiterSchema = group({
  bandwidth: v.optional(TokenBucketSchema),
  ops: v.optional(TokenBucketSchema),
});
export const RateLimitGroupSchema = group({ id: path(), rate_limiter_config: RateLimiterSchema });

/** What any device's config may say of its rate. */
export interface RateLimited {
  readonly rate_limiter_config?: v.InferOutput<typeof RateLimiterSchema> | undefined;
  readonly rate_limit_group?: string | undefined;
}

/** The keys of a flag, such as `bw_size`, and the fields that they set. */
export const RATE_LIMIT_KEYS: Readonly<Record<string, string>> = Object.fromEntries(
  Object.entries({ bw: 'bandwidth', ops: 'ops' }).flatMap(([prefix, bucket]) =>
    Object.keys(TokenBucketSchema.entries).map((name) => [
      `${prefix}_${name}`,
      `rate_limiter_config.${bucket}.${name}`,
    ]),
  ),
);

function bucketOf(
  given: v.InferOutput<typeof TokenBucketSchema> | undefined,
): TokenBucketConfig | undefined {
  return (
    given && { size: given.size, oneTimeBurst: given.one_time_burst, refillTime: given.refill_time }
  );
}

/** A device's own limit, or its group's. */
export function rateLimitOf(
  id: string,
  { rate_limiter_config: own, rate_limit_group: name }: RateLimited,
  groups: readonly v.InferOutput<typeof RateLimitGroupSchema>[] = [],
): RateLimit | undefined {
  if (own && name !== undefined)
    throw new UsageError(`${id} has both a rate limit and a rate_limit_group: keep one`);
  const named = groups.filter((each) => each.id === name);
  if (named.length > 1)
    throw new UsageError(`two rate limit groups have the id ${name!}: change one`);
  if (name !== undefined && named.length === 0) {
    const remedy =
      groups.length > 0
        ? suggest(
            name,
            groups.map((each) => each.id),
          )
        : 'give --rate-limit-group';
    throw new UsageError(
      `${id} is in the rate limit group ${name}, which does not exist: ${remedy}`,
    );
  }
  const config = own ?? named[0]?.rate_limiter_config;
  return config && { bandwidth: bucketOf(config.bandwidth), ops: bucketOf(config.ops) };
}
