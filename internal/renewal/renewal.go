// Package renewal holds the rules for replacing a token, which tasks and users share.
package renewal

import (
	"encoding/json"
	"maps"
	"time"

	"github.com/execauth/execauth/tiToken"
)

// Header is Refreshed-API-Token in canonical form.
const Header = "Refreshed-Api-Token"

// Due is Airflow's rule for renewal: at most 20 % of the token's life, or 30 s, is left.
func Due(issued, expires, now time.Time) bool {
	return expires.Unix()-now.Unix() <= max((expires.Unix()-issued.Unix())/5, 30)
}

// ChainClaim holds when the first of a chain of renewed tokens was issued, in Unix time.
const ChainClaim = "orig_iat"

// maxSkew is how far the clock that began a chain may be ahead of one that continued it.
const maxSkew = time.Hour

// ChainStart returns the start of the chain that claims belong to, or issued if they
// name none. A malformed or future start counts as long ago, so it ends the chain.
func ChainStart(claims tiToken.Claims, issued time.Time) time.Time {
	value, ok := claims.Custom[ChainClaim]
	if !ok {
		return time.Unix(issued.Unix(), 0)
	}
	number, _ := value.(json.Number)
	seconds, err := number.Int64()
	if err != nil || seconds < 0 || seconds > issued.Add(maxSkew).Unix() {
		seconds = 0
	}
	return time.Unix(seconds, 0)
}

// MarkChain returns a copy of the custom claims that names start.
func MarkChain(custom map[string]any, start time.Time) map[string]any {
	marked := make(map[string]any, len(custom)+1)
	maps.Copy(marked, custom)
	marked[ChainClaim] = start.Unix()
	return marked
}
