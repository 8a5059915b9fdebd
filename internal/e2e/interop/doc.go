// Package interop tests this module against real Apache Airflow, on loopback:
//
//	go test -tags interop -timeout 40m ./internal/e2e/interop
//
// The first run installs requirements.txt into a virtualenv in the user's cache
// folder, with python3 or the interpreter named by EXECAUTH_PYTHON.
package interop
