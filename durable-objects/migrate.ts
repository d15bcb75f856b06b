/** Brings an object's tables up to date. Step n makes format version n, and a released step never changes. */
export function migrate(
  storage: Pick<DurableObjectStorage, 'sql' | 'transactionSync'>,
  steps: readonly string[],
): void {
  storage.transactionSync(() => {
    const { sql } = storage;
    sql.exec('CREATE TABLE IF NOT EXISTS format (version INTEGER PRIMARY KEY)');
    const version =
      sql.exec<{ version: number | null }>('SELECT max(version) AS version FROM format').one().version ?? 0;
    if (version > steps.length) {
      throw new Error(`This object's storage has format ${version}; deploy a release that knows it`);
    }
    for (const [done, step] of steps.entries()) {
      if (done < version) continue;
      sql.exec(step);
      sql.exec('INSERT INTO format VALUES (?)', done + 1);
    }
  });
}
