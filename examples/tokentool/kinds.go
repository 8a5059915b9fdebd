package main

import (
	"slices"

	"github.com/golang-jwt/jwt/v5"
)

// otherKind says what raw claims to be, if that is a token of Airflow that neither API takes. Otherwise it returns "".
func otherKind(raw string) string {
	claims := jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(raw, claims); err != nil {
		return ""
	}
	audiences, _ := claims.GetAudience() // One that cannot be read is none of these.
	switch {
	case slices.Contains(audiences, "task-instance-logs"):
		return "It claims to be a token for a worker's log server, which neither API takes. " +
			"[api] secret_key signs those, and must be the same on the API server and on the worker."
	case slices.Contains(audiences, "api") && claims["method"] != nil:
		return "It claims to be an Edge worker's own token, for the routes under /edge_worker/, which neither API takes. " +
			"[api_auth] jwt_secret signs those, even beside a private key, and must be the same on the API server and on the worker."
	}
	return ""
}
