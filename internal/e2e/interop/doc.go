// Package interop tests this module against real Apache Airflow, on loopback:
//
//	go test -count 1 -tags interop -timeout 40m ./internal/e2e/interop
//
// EXECAUTH_AIRFLOW picks the release by the name of a file in requirements/,
// such as 3.4.0. The default is 3.3.2, on which every test passes.
// The test of API versions always runs on the newest release.
//
// The first run installs the release into a virtualenv in the user's cache
// folder, with python3 or the interpreter named by EXECAUTH_PYTHON. A migrated
// SQLite database is kept there too.
package interop
