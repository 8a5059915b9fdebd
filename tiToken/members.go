package tiToken

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/golang-jwt/jwt/v5"
)

// maxTime is the last second of the year 9999.
const maxTime = 253402300799

// members is a token's claims by their exact names. It is a map because
// encoding/json would fill a struct's "exp" from "EXP" too.
type members map[string]value

// These let golang-jwt decode into members, and fail if it ever tried to judge
// them: the Validator applies Airflow's rules itself.
func (members) GetExpirationTime() (*jwt.NumericDate, error) { return nil, errors.ErrUnsupported }
func (members) GetIssuedAt() (*jwt.NumericDate, error)       { return nil, errors.ErrUnsupported }
func (members) GetNotBefore() (*jwt.NumericDate, error)      { return nil, errors.ErrUnsupported }
func (members) GetIssuer() (string, error)                   { return "", errors.ErrUnsupported }
func (members) GetSubject() (string, error)                  { return "", errors.ErrUnsupported }
func (members) GetAudience() (jwt.ClaimStrings, error)       { return nil, errors.ErrUnsupported }

// A value is one claim as JSON text. It is empty if the claim is absent.
type value string

func (v value) MarshalJSON() ([]byte, error) { return []byte(v), nil }

func (v *value) UnmarshalJSON(text []byte) error {
	if !utf8.Valid(text) {
		return errors.New("not UTF-8") // RFC 8725, section 3.7
	}
	*v = value(text)
	return nil
}

// text decodes the claim if it is a string.
func (v value) text() (s string, ok bool) {
	if !strings.HasPrefix(string(v), `"`) {
		return "", false
	}
	if !strings.Contains(string(v), `\`) {
		return string(v[1 : len(v)-1]), true
	}
	var unescaped string
	err := json.Unmarshal([]byte(v), &unescaped)
	return unescaped, err == nil
}

// seconds decodes a NumericDate and, like Airflow, drops its fraction.
func (v value) seconds(name string) (int64, error) {
	if whole, err := strconv.Atoi(string(v)); err == nil && whole >= 0 && int64(whole) <= maxTime {
		return int64(whole), nil // The usual case, and much quicker.
	}
	seconds, err := strconv.ParseFloat(string(v), 64)
	if err != nil || seconds < -maxTime || seconds > maxTime {
		return 0, fmt.Errorf("%w: %s is missing, or is not a time in seconds", ErrMalformed, name)
	}
	return int64(seconds), nil
}

func (m members) readTimes(t *TIToken, api API) error {
	var exp, iat, nbf error
	t.expires, exp = m["exp"].seconds("exp")
	t.issued, iat = m["iat"].seconds("iat")
	if v := m["nbf"]; v != "" || api == RESTAPI {
		t.notBefore, nbf = v.seconds("nbf")
	}
	return cmp.Or(exp, iat, nbf)
}

// checkIssuer requires one of accepted, if there are any.
func (m members) checkIssuer(accepted []string) error {
	if iss, _ := m["iss"].text(); len(accepted) > 0 && !slices.Contains(accepted, iss) {
		return fmt.Errorf("%w: got %.100q, want one of %q", ErrWrongIssuer, iss, accepted)
	}
	return nil
}

// checkAudience requires one of accepted, as a string or in a list of strings.
func (m members) checkAudience(accepted []string) error {
	isAccepted := func(aud string) bool { return slices.Contains(accepted, aud) }
	if one, ok := m["aud"].text(); ok && isAccepted(one) {
		return nil
	}
	var all jwt.ClaimStrings
	if all.UnmarshalJSON([]byte(m["aud"])) == nil && slices.ContainsFunc(all, isAccepted) {
		return nil
	}
	return fmt.Errorf("%w: got %.100q, want one of %q", ErrWrongAudience, []string(all[:min(len(all), 4)]), accepted)
}

// readIdentity reads the subject, the jti, the custom claims, and a task token's scope, team and grants.
func (m members) readIdentity(t *TIToken, api API, optionalSubject bool) error {
	sub := m["sub"]
	if t.subject, _ = sub.text(); t.subject == "" && (sub != "" || !optionalSubject) {
		return fmt.Errorf("%w: sub is missing, or is not a name", ErrMalformed)
	}
	var ok bool
	if t.jti, ok = cmp.Or(m["jti"], `""`).text(); !ok {
		return fmt.Errorf("%w: jti is not a string", ErrMalformed)
	}
	if err := m.readCustom(t, api); err != nil || api != ExecutionAPI {
		return err
	}

	if scope, _ := cmp.Or(m["scope"], `"execution"`).text(); scope == string(ScopeExecution) {
		t.scope = ScopeExecution // Each request reads the scope, and one copy for all tokens stays in the processor's cache.
	} else if t.scope = Scope(scope); scope == "" {
		return fmt.Errorf("%w: scope is not a name", ErrMalformed)
	}
	t.team, _ = m["team"].text()
	if v := m["grants"]; v != "" && t.grants.UnmarshalJSON([]byte(v)) != nil {
		t.grants = Grants{}
	}
	if t.id, ok = parseUUID(t.subject); !ok {
		return fmt.Errorf("%w: sub is not a UUID", ErrMalformed)
	}
	if len(t.subject) != 36 || strings.ContainsAny(t.subject, "ABCDEF") {
		t.subject = t.id.String()
	}
	copy(t.idText[:], t.subject)
	return nil
}

func (m members) readCustom(t *TIToken, api API) error {
	var custom members
	for name, v := range m {
		if isRegistered(name) || api == ExecutionAPI && isTaskClaim(name) {
			continue
		}
		if custom == nil {
			custom = members{}
		}
		custom[name] = v
	}
	if custom == nil {
		return nil
	}
	encoded, err := json.Marshal(custom)
	if err != nil {
		return fmt.Errorf("%w: a custom claim is not valid JSON", ErrMalformed)
	}
	t.custom = func() []byte { return encoded }
	return nil
}
