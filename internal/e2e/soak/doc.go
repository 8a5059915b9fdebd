// Package soak runs a thousand workers against two servers on loopback, through
// key rotations, JWKS outages and restarts:
//
//	go test -race -tags soak -timeout 30m ./internal/e2e/soak -cycles 20
package soak
