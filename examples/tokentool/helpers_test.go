package main

import (
	"strings"

	"github.com/golang-jwt/jwt/v5"
)

const (
	idA        = "0190a1b2-0000-7000-8000-00000000000a"
	testSecret = "a secret for tests only, 0123456789 0123456789 0123456789 0123456789"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// signature returns the part of a token that makes it a credential.
func signature(raw string) string { return raw[strings.LastIndexByte(raw, '.')+1:] }

// peek returns a token's claims, unverified.
func peek(raw string) jwt.MapClaims {
	claims := jwt.MapClaims{}
	token, _, err := jwt.NewParser(jwt.WithJSONNumber()).ParseUnverified(raw, claims)
	must(token, err)
	return claims
}
