package config

import (
	"slices"
	"strings"
)

// The Edge provider's workers have tokens of their own, for routes under
// /edge_worker/. Nothing here verifies those, but their settings touch ours.
var (
	edgeAPI    = setting{"edge", "api_enabled", ""}
	edgeAPIURL = setting{"edge", "api_url", ""}
	edgeJWKS   = setting{"edge", "trusted_jwks_url", ""}
	executor   = setting{"core", "executor", ""}

	// edgeTokenSettings are named like our settings, and are not strays.
	edgeTokenSettings = []setting{
		edgeJWKS, {"edge", "jwt_algorithm", ""}, {"edge", "jwt_issuer", ""}, {"edge", "jwt_audience", ""}, {"edge", "jwt_leeway", ""},
	}
)

// edgeNeedsSecret reports whether Edge is in use, with no identity provider of its own.
// Its workers then sign with jwt_secret, whichever key signs tasks' and users' tokens.
func (l *loader) edgeNeedsSecret() bool {
	enabled, _ := parseBool(l.peek(edgeAPI))
	inUse := enabled || l.peek(edgeAPIURL) != "" || strings.Contains(l.peek(executor), "EdgeExecutor")
	return inUse && l.peek(edgeJWKS) == ""
}

// peek returns the text of s, or "" if it cannot be read. It records nothing.
func (l *loader) peek(s setting) (text string) {
	if p := l.find(s); p != nil {
		text, _ = l.expanded(p)
	}
	return text
}

// setAside reports a secret that signs no token of a task or a user.
func (l *loader) setAside(v value, why string) {
	if l.edgeNeedsSecret() {
		l.record(v, "(only for Edge)")
		l.warn(v, "is used only by Edge, "+why+"; keep it, because Edge workers sign their own calls with it")
		return
	}
	l.record(v, "(not used)")
	l.warn(v, "is not used, "+why)
}

// isKnown reports whether match finds a setting that Airflow or the Edge provider reads.
func isKnown(match func(setting) bool) bool {
	return slices.ContainsFunc(tokenSettings, match) || slices.ContainsFunc(edgeTokenSettings, match)
}
