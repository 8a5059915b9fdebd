//go:build interop

package interop

import (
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
	kind          string // what docs/compatibility.md calls it
	name          string // tells it from others of its kind
	endpoint      probedEndpoint
	authorization func(now time.Time) []string
}

type probedEndpoint struct {
	method, path, body string
	served             int // the status of its handler
}

const startTaskBody = `{"state": "running", "hostname": "h", "unixname": "u", "pid": 1, "start_date": "2026-01-01T00:00:00Z"}`

var probedVariable = probedEndpoint{http.MethodGet, "/variables/region", "", http.StatusOK}

func probedHeartbeat(id string) probedEndpoint {
	return probedEndpoint{http.MethodPut, "/task-instances/" + id + "/heartbeat", `{"hostname": "h", "pid": 1}`, http.StatusNotFound}
}

// A probeSigner makes tokens for one deployment.
type probeSigner struct {
	key    *keys.Key
	issuer string
}

// claimChanges are as for testkit.Claims, with a time.Duration standing for that long from now.
type claimChanges = map[string]any

func (s probeSigner) payload(now time.Time, changes claimChanges) string {
	all := claimChanges{}
	if s.issuer != "" {
		all["iss"] = s.issuer
	}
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
	return probe{kind, fmt.Sprintf("%s %s %v", e.method, e.path, changes), e, func(now time.Time) []string {
		return []string{"Bearer " + s.token(now, changes)}
	}}
}

func (s probeSigner) probes() []probe {
	return slices.Concat(s.policyProbes(), s.ageProbes(), s.claimProbes(), s.pathProbes(), s.headerProbes(), s.encodingProbes(), s.signatureProbes())
}

// tokenAge makes a token with this lifetime and this much of it left, in seconds.
func tokenAge(lifetime, left time.Duration) claimChanges {
	issued := (left - lifetime) * time.Second
	return claimChanges{"iat": issued, "nbf": issued, "exp": left * time.Second}
}

// policyProbes cross each kind of route with token types, subjects and ages.
func (s probeSigner) policyProbes() (probes []probe) {
	for _, e := range []probedEndpoint{
		probedVariable,
		probedHeartbeat(testkit.A),
		{http.MethodPatch, "/task-instances/" + testkit.A + "/run", startTaskBody, http.StatusNotFound},
		{http.MethodGet, "/connection-tests/" + testkit.A + "/connection", "", http.StatusNotFound},
	} {
		for _, scope := range []any{"execution", "workload", testkit.Absent{}} {
			for _, subject := range []string{testkit.A, testkit.B} {
				for _, left := range []time.Duration{600, 60, -60} {
					changes := tokenAge(600, left)
					changes["scope"], changes["sub"] = scope, subject
					probes = append(probes, s.withClaims("A token of any type, subject and age", e, changes))
				}
			}
		}
	}
	return probes
}

// ageProbes stand on both sides of each limit of expiry and reissue.
func (s probeSigner) ageProbes() (probes []probe) {
	for lifetime, lefts := range map[time.Duration][]time.Duration{
		20: {20}, 60: {31, 30}, 600: {611, 610, 121, 120, 1, 0, -9, -10}, 604: {121, 120}, 86400: {17281, 17280},
	} {
		for _, left := range lefts {
			probes = append(probes, s.withClaims("A token at the edge of a time limit", probedVariable, tokenAge(lifetime, left)))
		}
	}
	return probes
}

// claimProbes change one claim each.
func (s probeSigner) claimProbes() (probes []probe) {
	add := func(kind, claim string, values ...any) {
		for _, value := range values {
			probes = append(probes, s.withClaims(kind, probedVariable, claimChanges{claim: value}))
		}
	}
	const audience = "urn:airflow.apache.org:task"
	absent, object, soon := testkit.Absent{}, map[string]any{}, time.Now().Add(time.Hour).Unix()

	for _, claim := range []string{"exp", "iat", "nbf"} {
		add("A time that is missing, odd or out of range", claim, absent, nil, "", "soon", []any{1}, object, 0, -1,
			-time.Hour, time.Hour, 10500*time.Millisecond, -9500*time.Millisecond, 11*time.Second)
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
	add("`scope` that is not a known type", "scope", nil, "", 1, "callback", "Execution", "execution workload", []any{"execution"})
	for _, claim := range []string{"team", "grants", "Exp", "région"} {
		add("A custom claim", claim, "a", nil, object)
	}

	unknown := tokenAge(600, 60)
	unknown["scope"] = "callback"
	return append(probes, s.withClaims("An unknown `scope`, near expiry", probedVariable, unknown))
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

	health := probedEndpoint{http.MethodGet, "/health", "", http.StatusOK}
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
