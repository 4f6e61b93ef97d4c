//! Keys and values in one SQLite table. A batch of operations is one transaction,
//! and so one sync of the disk.

mod contents;

use contents::Contents;
use rusqlite::{Connection, OptionalExtension, Transaction, TransactionBehavior, params};
use std::{
    path::Path,
    sync::{Mutex, PoisonError},
    time::Duration,
};

/// `PRAGMA user_version`.
const FORMAT: i64 = 1;
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// Times are Unix milliseconds.
pub enum Operation<'a> {
    Get(&'a [u8]),
    /// Key, value, version and expiry.
    Put(&'a [u8], &'a [u8], &'a [u8], Option<i64>),
    /// Like `Put`, but only if the key's version is the last field. `None` there means that the key must be absent.
    PutIf(&'a [u8], &'a [u8], &'a [u8], Option<i64>, Option<&'a [u8]>),
    Delete(&'a [u8]),
    /// Lists keys from the first bound up to but not including the second. The number is the most to return.
    List(&'a [u8], &'a [u8], u32),
    Sweep,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Conflict,
    /// The value and its version.
    Found(Option<(Vec<u8>, Vec<u8>)>),
    Keys(Vec<Vec<u8>>),
}

pub struct Database(Connection);

#[derive(Debug)]
pub enum OpenError {
    /// The file holds these tables of another program, and not ours.
    ForeignTables(Vec<String>),
    NewerFormat(i64),
    Sqlite(rusqlite::Error),
}

impl From<rusqlite::Error> for OpenError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl Database {
    /// Gives the database, and the names of any tables that another program keeps beside ours.
    pub fn open(path: &Path, max_pages: Option<u32>) -> Result<(Self, Vec<String>), OpenError> {
        // The connections to a file share one mapping of its `-shm` file, and that of a peek is read-only. So no
        // other connection may open during a peek.
        static OPENING: Mutex<()> = Mutex::new(());
        let _alone = OPENING.lock().unwrap_or_else(PoisonError::into_inner);

        // If the file cannot be read in this way, the real connection reports why, or recovers it.
        if let Some(contents) = Contents::peek(path) {
            contents.check()?;
        }
        let connection = Connection::open(path)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        let contents = Contents::read(&connection)?;
        contents.check()?;
        Self::prepare(&connection, &contents, max_pages)?;
        Ok((Self(connection), contents.foreign_tables))
    }

    fn prepare(connection: &Connection, contents: &Contents, max_pages: Option<u32>) -> rusqlite::Result<()> {
        connection.execute_batch(
            "PRAGMA journal_mode = WAL;
             PRAGMA synchronous = FULL;
             PRAGMA fullfsync = ON;
             PRAGMA wal_autocheckpoint = 8000;
             PRAGMA cache_size = -16000;
             CREATE TABLE IF NOT EXISTS caxton_store (
               key BLOB PRIMARY KEY, value BLOB NOT NULL, version BLOB NOT NULL, expires_at INTEGER
             );
             CREATE INDEX IF NOT EXISTS caxton_store_expiry ON caxton_store (expires_at) WHERE expires_at IS NOT NULL;",
        )?;
        // In a shared file, `user_version` is the other program's.
        if contents.foreign_tables.is_empty() && contents.user_version != FORMAT {
            connection.pragma_update(None, "user_version", FORMAT)?;
        }
        if let Some(pages) = max_pages {
            connection.pragma_update(None, "max_page_count", pages)?;
        }
        Ok(())
    }

    /// Applies all of the operations, or none.
    pub fn apply(&mut self, operations: &[Operation<'_>], now: i64) -> Result<Vec<Answer>, String> {
        let reads = operations.iter().all(|operation| matches!(operation, Operation::Get(_) | Operation::List(..)));
        let behavior = if reads { TransactionBehavior::Deferred } else { TransactionBehavior::Immediate };
        let applied = self.0.transaction_with_behavior(behavior).and_then(|transaction| {
            let answers =
                operations.iter().map(|operation| apply(&transaction, operation, now)).collect::<Result<_, _>>()?;
            transaction.commit().map(|()| answers)
        });
        applied.map_err(|error| error.to_string())
    }
}

fn apply(transaction: &Transaction<'_>, operation: &Operation<'_>, now: i64) -> rusqlite::Result<Answer> {
    let sql = |text| transaction.prepare_cached(text);
    Ok(match *operation {
        Operation::Get(key) => {
            let mut get = sql("SELECT value, version FROM caxton_store WHERE key = ?1 AND ifnull(expires_at > ?2, 1)")?;
            Answer::Found(get.query_row(params![key, now], |row| Ok((row.get(0)?, row.get(1)?))).optional()?)
        }
        Operation::Put(key, value, version, expiry) => {
            sql("INSERT INTO caxton_store VALUES (?1, ?2, ?3, ?4)
                 ON CONFLICT (key) DO UPDATE SET value = ?2, version = ?3, expires_at = ?4")?
            .execute(params![key, value, version, expiry])?;
            Answer::Done
        }
        Operation::PutIf(key, value, version, expiry, expected) => {
            let mut get = sql("SELECT version FROM caxton_store WHERE key = ?1 AND ifnull(expires_at > ?2, 1)")?;
            let present: Option<Vec<u8>> = get.query_row(params![key, now], |row| row.get(0)).optional()?;
            if present.as_deref() != expected {
                return Ok(Answer::Conflict);
            }
            apply(transaction, &Operation::Put(key, value, version, expiry), now)?
        }
        Operation::Delete(key) => {
            sql("DELETE FROM caxton_store WHERE key = ?1")?.execute([key]).map(|_| Answer::Done)?
        }
        Operation::List(from, below, limit) => {
            let mut list = sql("SELECT key FROM caxton_store
                                WHERE key >= ?1 AND key < ?2 AND ifnull(expires_at > ?3, 1) ORDER BY key LIMIT ?4")?;
            Answer::Keys(list.query_map(params![from, below, now, limit], |row| row.get(0))?.collect::<Result<_, _>>()?)
        }
        Operation::Sweep => {
            sql("DELETE FROM caxton_store WHERE expires_at <= ?1")?.execute([now]).map(|_| Answer::Done)?
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_that_fills_the_disk_leaves_nothing() {
        let (mut database, _) = Database::open(Path::new(":memory:"), Some(16)).unwrap();
        let large = vec![0; 1 << 20];
        let batch = [Operation::Put(b"small", b"1", b"v", None), Operation::Put(b"large", &large, b"v", None)];
        assert!(database.apply(&batch, 0).unwrap_err().contains("full"));
        assert_eq!(database.apply(&[Operation::Get(b"small")], 0), Ok(vec![Answer::Found(None)]));
    }
}
