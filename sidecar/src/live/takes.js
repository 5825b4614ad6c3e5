/** @typedef {{all: boolean, tags: string[], buckets: number[], stamp: number}} Invalidation */

/**
 * Whether an invalidation takes a response. Both scripts are served with this in them.
 * @param {Invalidation} invalidation
 * @param {string[]} marks The words of the response's x-larder-live: seconds, stamp, bucket, tags.
 * @returns {boolean}
 */
function takes(invalidation, [, , bucket, ...tags]) {
  /** @param {string} selector */
  const hasTag = (selector) =>
    tags.map(decodeURIComponent).some((tag) => (selector.endsWith("*") ? tag.startsWith(selector.slice(0, -1)) : tag === selector));
  return invalidation.all || invalidation.buckets.includes(Number(bucket)) || invalidation.tags.some(hasTag);
}
/* exported takes */
