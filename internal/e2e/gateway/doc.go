// Package gateway tests examples/gateway as a program, in front of a mock Airflow.
package gateway
