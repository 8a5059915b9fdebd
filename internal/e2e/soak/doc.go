// Package soak runs many workers on loopback, through key rotations, outages and restarts.
// TestSoak has two servers of the library, and TestGatewaysLoseNoTask two sealing gateways.
// These are their long forms:
//
//	go test -race -tags soak -timeout 30m ./internal/e2e/soak -run TestSoak -cycles 20
//	go test -tags soak -timeout 30m ./internal/e2e/soak -run Gateways -workers 10000
package soak
