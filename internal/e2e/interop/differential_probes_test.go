//go:build interop

package interop

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

// A probe is one request for both servers.
type probe struct {
	kind          string // what differencesFile calls it
	name          string // tells it from others of its kind
	endpoint      probedEndpoint
	authorization func(now time.Time) []string
	claims        claimChanges // where its token differs from a plain one
	version       string       // for Airflow-API-Version
}

func (p probe) String() string {
	return fmt.Sprintf("%s %s %s %s %#v %s", p.endpoint.method, p.endpoint.path, p.endpoint.body, p.version, p.claims, p.name)
}

// A probeSigner makes tokens for one deployment.
type probeSigner struct {
	key    *keys.Key
	issuer string

	// The families that vary a token's form send it to endpoint, with these claims.
	endpoint probedEndpoint
	base     claimChanges
}

// claimChanges are as for testkit.Claims, with a time.Duration standing for that long from now.
type claimChanges = map[string]any

func (s probeSigner) payload(now time.Time, changes claimChanges) string {
	all := claimChanges{}
	if s.issuer != "" {
		all["iss"] = s.issuer
	}
	maps.Copy(all, s.base)
	maps.Copy(all, changes)
	for name, value := range all {
		if offset, ok := value.(time.Duration); ok {
			all[name] = float64(now.Unix()) + offset.Seconds()
		}
	}
	return string(testkit.Must(json.Marshal(testkit.Claims(now, all))))
}

func (s probeSigner) header() string {
	return fmt.Sprintf(`{"alg":%q,"kid":%q,"typ":"JWT"}`, s.key.Algorithm(), s.key.ID())
}

func (s probeSigner) token(now time.Time, changes claimChanges) string {
	return testkit.SignText(s.key, s.header(), s.payload(now, changes))
}

func (s probeSigner) withClaims(kind string, e probedEndpoint, changes claimChanges) probe {
	claims := claimChanges{}
	maps.Copy(claims, s.base)
	maps.Copy(claims, changes)
	return probe{kind: kind, endpoint: e, claims: claims, authorization: func(now time.Time) []string {
		return []string{"Bearer " + s.token(now, changes)}
	}}
}

// routeProbes vary the route, and the type and subject of a well-formed token.
func (s probeSigner) routeProbes() []probe {
	return slices.Concat(s.policyProbes(), s.versionProbes(), s.pathProbes())
}

// tokenProbes try every form of token where it opens a resource, where it opens
// its own task, and where it would be exchanged.
func (s probeSigner) tokenProbes() (probes []probe) {
	for _, s.endpoint = range []probedEndpoint{probedVariable, probedHeartbeat(testkit.A), probedStart} {
		if s.endpoint == probedStart {
			s.base = claimChanges{"scope": "workload"}
		}
		probes = slices.Concat(probes, s.ageProbes(), s.renewalProbes(), s.claimProbes(), s.headerProbes(), s.encodingProbes(), s.signatureProbes())
	}
	return probes
}

// tokenAge makes a token with this lifetime and this much of it left, in seconds.
func tokenAge(lifetime, left time.Duration) claimChanges {
	issued := (left - lifetime) * time.Second
	return claimChanges{"iat": issued, "nbf": issued, "exp": left * time.Second}
}

// policyProbes cross each kind of route with token types, subjects and ages.
func (s probeSigner) policyProbes() (probes []probe) {
	for _, e := range probedEndpoints() {
		probes = append(probes, probe{kind: "No token", endpoint: e, authorization: func(time.Time) []string { return nil }})
		scopes := []any{"execution", "workload", testkit.Absent{}}
		if releaseAtLeast(release, "3.4") || e == probedVariable { // One route shows what an older release makes of it.
			scopes = append(scopes, "callback")
		}
		for _, scope := range scopes {
			// From 3.4 it matters whether the other task exists.
			for _, subject := range []string{cmp.Or(e.self, testkit.A), endedTask, strangersTask} {
				for _, left := range []time.Duration{600, 60, -5, -60} { // fresh, due, within the leeway, expired
					if left < 0 && subject != cmp.Or(e.self, testkit.A) {
						continue
					}
					changes := tokenAge(600, left)
					changes["scope"], changes["sub"] = scope, subject
					probes = append(probes, s.withClaims(policyKind(e, scope, subject), e, changes))
				}
			}
		}
	}
	return probes
}

// strangersTask is the id of no task.
const strangersTask = "0190a1b2-0000-7000-8000-00000000000f"

func policyKind(e probedEndpoint, scope any, subject string) string {
	switch {
	case scope == "workload":
		return "A workload token"
	case scope == "callback":
		return "A callback token"
	case e.self == "" || e.self == subject:
		return "An execution token"
	case e == probedReschedule:
		return "Another task's `task-reschedules`"
	}
	return "Another task's route"
}

// versionProbes show that asking for an older API version changes no check.
func (s probeSigner) versionProbes() (probes []probe) {
	for _, version := range []string{"2025-04-11", "2025-08-10"} {
		for _, e := range []probedEndpoint{probedVariable, probedHeartbeat(testkit.A), probedStart} {
			for _, scope := range []any{"execution", "workload"} {
				for _, subject := range []string{testkit.A, strangersTask} {
					p := s.withClaims(policyKind(e, scope, subject), e, claimChanges{"scope": scope, "sub": subject})
					p.version = version
					probes = append(probes, p)
				}
			}
		}
	}
	return probes
}

var customClaims = []string{"team", "grants", "Exp", "région"}

const unknownScopeKind = "`scope` that is not a known type"

// renewalProbes follow one claim of a token near expiry into its successor.
func (s probeSigner) renewalProbes() (probes []probe) {
	add := func(kind, claim string, values ...any) {
		for _, value := range values {
			changes := tokenAge(600, 60)
			changes[claim] = value
			probes = append(probes, s.withClaims(kind, s.endpoint, changes))
		}
	}
	object := map[string]any{}
	add(unknownScopeKind, "scope", "other")
	add("A custom claim", "Exp", "a", nil, object)
	add("A custom claim", "région", "a", nil, object)
	add("A custom claim", "team", "a")
	add("A custom claim", "grants", object, map[string]any{"variables:read": []any{"re*"}})
	if s.endpoint == probedVariable {
		add("`team` that is not a string", "team", nil, object)
		add("`grants` that is not an object", "grants", nil, "a")
	}
	return probes
}

const otherLifetimeKind = "A token that lasts more or less than `jwt_expiration_time`"

// ageProbes stand on both sides of each limit of expiry and reissue.
func (s probeSigner) ageProbes() (probes []probe) {
	for lifetime, lefts := range map[time.Duration][]time.Duration{
		20: {20}, 60: {31, 30}, 600: {611, 610, 121, 120, 1, 0, -9, -10}, 604: {121, 120}, 86400: {17281, 17280},
	} {
		for _, left := range lefts {
			kind := "A token at the edge of a time limit"
			if lifetime != 600 {
				kind = otherLifetimeKind
			}
			probes = append(probes, s.withClaims(kind, s.endpoint, tokenAge(lifetime, left)))
		}
	}
	return probes
}

// claimProbes change one claim each.
func (s probeSigner) claimProbes() (probes []probe) {
	add := func(kind, claim string, values ...any) {
		for _, value := range values {
			probes = append(probes, s.withClaims(kind, s.endpoint, claimChanges{claim: value}))
		}
	}
	const audience = "urn:airflow.apache.org:task"
	absent, object, soon := testkit.Absent{}, map[string]any{}, time.Now().Add(time.Hour).Unix()

	for _, claim := range []string{"exp", "iat", "nbf"} {
		add("A time that is missing, odd or out of range", claim, absent, nil, "", "soon", []any{1}, object,
			time.Hour, 10500*time.Millisecond, -9500*time.Millisecond, 11*time.Second)
		add(otherLifetimeKind, claim, 0, -1, -time.Hour)
	}
	const mistyped = "A time written as a string or a Boolean"
	add(mistyped, "exp", fmt.Sprint(soon), true)
	add(mistyped, "iat", fmt.Sprint(time.Now().Unix()))
	add(mistyped, "nbf", "1", false)
	add("`exp` after the year 9999", "exp", soon*1000, 1e30)

	add("An audience", "aud", absent, nil, "", 1, object, "apache-airflow", "second", strings.ToUpper(audience), audience+" ", audience[:10],
		audience+",second", []any{}, []any{audience}, []any{"other", audience}, []any{"other"}, []any{audience, 1}, []any{[]any{audience}})
	add("An issuer", "iss", absent, nil, "", 1, "prod", "Prod", "pro", "production", []any{"prod"})
	add("A token id", "jti", absent, nil, "", "any text", 1, object)

	add("`sub` in another spelling", "sub", uuidSpellings(testkit.A)...)
	add("`sub` that is not a string", "sub", nil, 1, []any{testkit.A})
	add("`sub` that is missing or not a UUID", "sub", absent, "", "ada", testkit.A[1:], " "+testkit.A, "("+testkit.A+")", "URN:UUID:"+testkit.A)
	add(unknownScopeKind, "scope", nil, "", 1, "other", "Execution", "execution workload", []any{"execution"})
	return probes
}

func uuidSpellings(id string) []any {
	return []any{strings.ToUpper(id), strings.ReplaceAll(id, "-", ""), "{" + id + "}", "urn:uuid:" + id}
}

func (s probeSigner) pathProbes() (probes []probe) {
	add := func(kind string, e probedEndpoint, changes claimChanges) {
		probes = append(probes, s.withClaims(kind, e, changes))
	}
	for _, spelling := range uuidSpellings(testkit.A) {
		add("`sub` in another spelling", probedHeartbeat(testkit.A), claimChanges{"sub": spelling})
		add("A task id in another spelling", probedHeartbeat(fmt.Sprint(spelling)), nil)
		add("A task id in another spelling", probedHeartbeat(fmt.Sprint(spelling)), claimChanges{"sub": spelling})
	}
	for _, id := range []string{"%30" + testkit.A[1:], "%2530" + testkit.A[1:], testkit.A + "%20", "nonsense"} {
		add("A task id in another spelling", probedHeartbeat(id), nil)
	}

	health := probedEndpoint{method: http.MethodGet, path: "/health", served: http.StatusOK}
	add("A public route", health, nil)
	add("A public route", health, tokenAge(600, -60))
	add("A public route, with a token near expiry", health, tokenAge(600, 60))
	add("An unknown path", probedEndpoint{method: http.MethodGet, path: "/nowhere"}, nil)
	add("A wrong method", probedEndpoint{method: http.MethodPost, path: "/health"}, nil)
	add("A final slash", probedEndpoint{method: http.MethodGet, path: "/health/"}, nil)
	add("`//` or `..` in the path", probedEndpoint{method: http.MethodGet, path: "//health"}, nil)
	add("`//` or `..` in the path", probedEndpoint{method: http.MethodGet, path: "/x/../health"}, nil)

	broken := probedHeartbeat(testkit.A)
	broken.body = "{"
	add("A body that is not JSON, with a bad token", broken, tokenAge(600, -60))
	return probes
}
