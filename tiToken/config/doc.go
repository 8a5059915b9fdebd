// Package config reads an Airflow deployment's airflow.cfg and AIRFLOW__*
// environment variables. [Load] returns the settings under which tokens agree
// with that deployment's. [Read] gives any other setting, and needs no key.
//
// The package follows Airflow's order of precedence, file syntax and expansion of
// variables, so that both get the same key from the same input. Input that looks
// like a mistake draws a warning. No error, warning or [Value] holds the secret.
package config
