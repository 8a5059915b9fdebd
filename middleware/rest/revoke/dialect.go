package revoke

import "math"

// A Dialect is the kind of SQL database that [NewSQL] is given.
type Dialect int

// The databases that [SQL] works on. Use MySQL for MariaDB too.
const (
	SQLite Dialect = iota + 1
	PostgreSQL
	MySQL
)

// statements take times as seconds since the epoch, so that neither the
// driver's time zone nor the session's can shift them.
type statements struct {
	create                []string
	upsert, lookup, purge string
	width                 string // selects how many characters the jti column holds
	catalog               string // lists schema, table, and whether the bare name reaches it; ends in the name's column
	lastSecond            int64  // that the exp column can hold
}

const (
	endOf9999   = 253402300799
	createIndex = "CREATE INDEX IF NOT EXISTS ix_revoked_token_exp ON revoked_token (exp)"

	// Airflow 3.2 added this table too, so it tells whether Airflow made revoked_token.
	tableSince32   = "deadline_alert"
	telltaleTables = "'alembic_version', 'dag', 'dag_run', 'task_instance', '" + table + "', '" + tableSince32 + "'"

	// The text that SQLAlchemy writes, which sorts by time.
	sqliteTime = "strftime('%Y-%m-%d %H:%M:%S.000000', ?, 'unixepoch')"

	// FROM_UNIXTIME goes through local time, which is ambiguous for an hour each
	// autumn. MariaDB reads the first of these, and MySQL the second.
	mariaUTC = "/*M! SET STATEMENT time_zone='+00:00' FOR */ "
	mysqlUTC = " /*+ SET_VAR(time_zone='+00:00') */ "
)

var dialects = map[Dialect]statements{
	SQLite: {
		create: []string{
			"CREATE TABLE IF NOT EXISTS revoked_token (jti VARCHAR(32) NOT NULL, exp TIMESTAMP NOT NULL, CONSTRAINT revoked_token_pkey PRIMARY KEY (jti))",
			createIndex,
		},
		upsert:     "INSERT INTO revoked_token (jti, exp) VALUES (?, " + sqliteTime + ") ON CONFLICT (jti) DO UPDATE SET exp = max(exp, excluded.exp)",
		lookup:     "SELECT count(*) FROM revoked_token WHERE jti IN (?, ?)",
		purge:      "DELETE FROM revoked_token WHERE exp < " + sqliteTime,
		width:      "SELECT 255", // SQLite holds a text to no width.
		catalog:    "SELECT 'main', lower(name), 1 FROM sqlite_master WHERE type IN ('table', 'view') AND lower(name)",
		lastSecond: endOf9999,
	},
	PostgreSQL: {
		create: []string{
			"CREATE TABLE IF NOT EXISTS revoked_token (jti VARCHAR(32) NOT NULL, exp TIMESTAMP WITH TIME ZONE NOT NULL, CONSTRAINT revoked_token_pkey PRIMARY KEY (jti))",
			createIndex,
		},
		upsert: "INSERT INTO revoked_token (jti, exp) VALUES ($1, to_timestamp($2::bigint)) ON CONFLICT (jti) DO UPDATE SET exp = greatest(revoked_token.exp, excluded.exp)",
		lookup: "SELECT count(*) FROM revoked_token WHERE jti IN ($1, $2)",
		purge:  "DELETE FROM revoked_token WHERE exp < to_timestamp($1::bigint)",
		// A VARCHAR's modifier is its width plus 4. A type with no width has -1.
		width: "SELECT CASE WHEN atttypmod < 0 THEN 255 ELSE atttypmod - 4 END FROM pg_catalog.pg_attribute " +
			"WHERE attrelid = 'revoked_token'::regclass AND attname = 'jti'",
		// Unlike information_schema, pg_class also lists the tables that this role may not use.
		catalog: "SELECT n.nspname, c.relname, pg_table_is_visible(c.oid) FROM pg_catalog.pg_class c " +
			"JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind IN ('r', 'p', 'v', 'f') AND c.relname",
		lastSecond: endOf9999,
	},
	MySQL: {
		create: []string{
			"CREATE TABLE IF NOT EXISTS revoked_token (jti VARCHAR(32) NOT NULL, exp TIMESTAMP(6) NOT NULL, PRIMARY KEY (jti), INDEX ix_revoked_token_exp (exp))",
		},
		upsert: mariaUTC + "INSERT" + mysqlUTC + "INTO revoked_token (jti, exp) VALUES (?, FROM_UNIXTIME(?)) ON DUPLICATE KEY UPDATE exp = GREATEST(exp, VALUES(exp))",
		lookup: "SELECT count(*) FROM revoked_token WHERE jti IN (?, ?)",
		purge:  mariaUTC + "DELETE" + mysqlUTC + "FROM revoked_token WHERE exp < FROM_UNIXTIME(?)",
		width: "SELECT coalesce(min(character_maximum_length), 0) FROM information_schema.columns " +
			"WHERE table_schema = DATABASE() AND table_name = 'revoked_token' AND column_name = 'jti'",
		catalog:    "SELECT table_schema, table_name, 1 FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name",
		lastSecond: math.MaxInt32,
	},
}
