//go:build interop

package interop

import (
	"context"
	"crypto/elliptic"
	"encoding/json"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

// A settingsCase is the text of airflow.cfg and then variables, in which "@" stands for "AIRFLOW__API_AUTH__".
type settingsCase []string

const (
	secretIs    = "[api_auth]\njwt_secret = "
	hasSecret   = secretIs + "s3cret\n"
	commandIs   = "[api_auth]\njwt_secret_cmd = "
	withBackend = "AIRFLOW__SECRETS__BACKEND=__main__.Backend"
)

var bothAccept = map[string]settingsCase{
	"variable only":              {"", "@JWT_SECRET=c2VjcmV0+/=="},
	"variable over file":         {hasSecret, "@JWT_SECRET=other"},
	"variable over its _CMD":     {"", "@JWT_SECRET=a", "@JWT_SECRET_CMD=false"},
	"_CMD over _SECRET and file": {hasSecret, "@JWT_SECRET_CMD=printf a", "@JWT_SECRET_SECRET=b", withBackend},
	"_SECRET over file":          {hasSecret, "@JWT_SECRET_SECRET=$HOME/%%", withBackend},
	"file over its _cmd":         {hasSecret + "jwt_secret_cmd = false"},
	"_cmd over _secret":          {commandIs + "printf %%s a\njwt_secret_secret = b", withBackend},
	"silent _cmd, then _secret":  {commandIs + "true\njwt_secret_secret = $HOME/%%", withBackend},
	"_cmd with a final newline":  {commandIs + "echo a"},
	"_cmd with CRLF":             {commandIs + `printf 'a\r\n'`},
	"_cmd with no shell":         {commandIs + "echo ~ $HOME * ; # `a`"},
	"_cmd with quoting":          {"", `@JWT_SECRET_CMD=printf %s, a\ b '' "c\"\\\d\$"'\e'` + "\tf\\\ng é\u00a0h"},
	"_cmd over lines":            {commandIs + "printf\n  a"},
	"_cmd sees the variables":    {commandIs + `sh -c 'printf "$A"'`, "A=given"},
	"_cmd output not UTF-8":      {commandIs + `printf 'a\377\342\202b\355\240\200\357\277\275'`},
	"_CMD of another setting":    {hasSecret + "jwt_issuer_cmd = echo a", "@JWT_KID_CMD=echo b"},

	"%% in the file":        {secretIs + "a%%b%%%%"},
	"%% in a variable":      {"", "@JWT_SECRET=a%%b%(c)s%"},
	"%(name)s":              {"[DEFAULT]\nc = C%%\n" + secretIs + "%(a)s%(A)s\na = %(c)s\nA = $B", "B=b", "@A=unseen"},
	"%(name)s ten deep":     {secretIs + "%(a)s\na=%(b)s\nb=%(c)s\nc=%(d)s\nd=%(e)s\ne=%(f)s\nf=%(g)s\ng=%(h)s\nh=%(i)s\ni=%(j)s\nj=end"},
	"bad % that is unread":  {secretIs + "5%\nother = %", "@JWT_SECRET=a"},
	"$NAME and ${NAME}":     {secretIs + "$A.${A}b$Ab$1é$Aé", "A=x", "1=y"},
	"$NAME within $NAME":    {"", "@JWT_SECRET=$A", "A=${B}1", "B=~/b"},
	"$NAME made of two":     {"", "@JWT_SECRET=$$A", "A=B", "B=c"},
	"$ with no name":        {"", "@JWT_SECRET=$-${}$$${unset$A}${a b}$", "A=x", "a b=y"},
	"$NAME that is empty":   {"", "@JWT_SECRET=a${A}b", "A="},
	"~":                     {secretIs + "~/a~", "HOME=/home/ada/"},
	"~ of the root folder":  {secretIs + "~", "HOME=/"},
	"~user":                 {secretIs + "~root/a"},
	"~ of no user":          {secretIs + "~nobody-at-all/a"},
	"comment characters":    {secretIs + "#a # b ; c"},
	"quotes":                {secretIs + `"""a"""` + "`b`'c'"},
	"final backslash":       {secretIs + "a\\\njwt_leeway = 3"},
	"spaces in a variable":  {"", "@JWT_SECRET= a \n"},
	"spaces in the file":    {secretIs + "\u00a0\x1fa\u2028b\x0c c\u200b\u3000\u0085"},
	"not ASCII":             {secretIs + "sécret🔑"},
	"continued":             {secretIs + "\n a\n\n  # note\n\t[b]\n c = d\n\n\n[other]"},
	"indented file":         {"  [api_auth]\n   jwt_secret = a\n  jwt_leeway = 3\n\u3000\u3000jwt_kid = k"},
	"colon first":           {"[api_auth]\njwt_secret:a=b\njwt_issuer=c:d"},
	"CRLF and CR":           {"[api_auth]\r\njwt_secret = a\r\n b\rjwt_leeway = 3\r\n"},
	"text after a section":  {"[api_auth] ; note\njwt_secret = a\n[api_auth] [2]\njwt_secret = b"},
	"names keep their case": {hasSecret + "JWT_SECRET = b\nJwt_Leeway = 3\n[API_AUTH]\njwt_issuer = c"},
	"DEFAULT":               {"[DEFAULT]\njwt_expiration_time = 77\n" + hasSecret + "[DEFAULT]\njwt_secret = b"},

	"numbers": {hasSecret + "jwt_leeway = 0\njwt_expiration_time = 1_000\njwt_cli_expiration_time = 2e1\n" +
		"[execution_api]\njwt_expiration_time = +030.0\n[scheduler]\ntask_queued_timeout = 40.9"},
	"number from $NAME":       {hasSecret, "@JWT_LEEWAY= $A\n", "A=010"},
	"lists":                   {hasSecret + "jwt_issuer = a, b\njwt_audience = c, d\n[execution_api]\njwt_audience = e ,\n  f"},
	"algorithm list and kid":  {hasSecret + "jwt_algorithm = HS256, HS512\njwt_kid = k1"},
	"GUESS and empty values":  {hasSecret + "jwt_algorithm = GUESS\njwt_kid =\njwt_private_key_path =\ntrusted_jwks_url ="},
	"deprecated in the file":  {hasSecret + "[api]\njwt_audience = old\n[webserver]\nbase_url = http://old/a"},
	"deprecated as variables": {hasSecret + "jwt_audience = new\n[api]\nbase_url = /new", "AIRFLOW__API__JWT_AUDIENCE=old", "AIRFLOW__WEBSERVER__BASE_URL=/old"},
	"RSA over the secret":     {commandIs + "false\njwt_private_key_path = $RSA"},
	"RSA with RS512":          {"", "@JWT_PRIVATE_KEY_PATH=$RSA", "@JWT_ALGORITHM=RS512"},
	"RSA with a list":         {"", "@JWT_PRIVATE_KEY_PATH=$RSA", "@JWT_ALGORITHM=RS256,RS512"},
	"RS512 through a JWKS":    {"", "@JWT_PRIVATE_KEY_PATH=$RSA", "@JWT_ALGORITHM=RS512", "@JWT_KID=k1", "@TRUSTED_JWKS_URL=$JWKS_K1"},
	"empty issuer":            {hasSecret + "jwt_issuer = a", "@JWT_ISSUER="},
	"Ed25519":                 {"", "@JWT_PRIVATE_KEY_PATH=$ED25519"},
	"private key and kid":     {"", "@JWT_PRIVATE_KEY_PATH=$RSA", "@JWT_KID=k1"},
	"JWKS and private key":    {"", "@JWT_PRIVATE_KEY_PATH=$RSA", "@TRUSTED_JWKS_URL=$JWKS"},
	"JWKS and secret":         {hasSecret, "@TRUSTED_JWKS_URL=$JWKS"},
	"AIRFLOW_CONFIG":          {hasSecret, "AIRFLOW_CONFIG=$OTHER_FILE"},
	"no file":                 {hasSecret, "AIRFLOW_HOME=$HOME/none", "@JWT_SECRET=a"},
	"P-256":                   {"", "@JWT_PRIVATE_KEY_PATH=$P256", "@JWT_ALGORITHM=ES256", "@JWT_KID=k1", "@TRUSTED_JWKS_URL=$JWKS_P256"},

	"base_url with spaces":         {hasSecret, "AIRFLOW__API__BASE_URL=\x0b http://host/air\tflow\r\n"},
	"base_url on the next line":    {hasSecret + "[api]\nbase_url =\n  /airflow/"},
	"base_url, space after a host": {hasSecret, "AIRFLOW__API__BASE_URL=http://host:8080 "},
	"base_url, space after a path": {hasSecret, "AIRFLOW__API__BASE_URL=http://host/airflow "},
	"base_url with a comment":      {hasSecret + "[api]\nbase_url = http://host:8080 # ours"},
	"spaces around names":          {hasSecret, "@JWT_ISSUER= a ", "@JWT_AUDIENCE= b ", "@JWT_KID= c "},

	"auth manager": {hasSecret + "[core]\nauth_manager = a.B", "AIRFLOW__CORE__AUTH_MANAGER=$A.D", "A=c"},
	"TLS": {hasSecret + "[api]\nssl_cert = ~/s%%.pem\nssl_ca_file = ca.pem\nclient_ssl_cert = c.pem\nclient_use_public_certs = F # no",
		"AIRFLOW__API__CLIENT_SSL_KEY=$HOME/k.pem"},
	"deprecated ssl_cert in the file":   {hasSecret + "[webserver]\nweb_server_ssl_cert = old.pem"},
	"deprecated ssl_cert as a variable": {hasSecret + "[api]\nssl_cert = new.pem", "AIRFLOW__WEBSERVER__WEB_SERVER_SSL_CERT=old.pem"},
}

var bothRefuse = map[string]settingsCase{
	"no secret":                {""},
	"misplaced secret":         {"[core]\njwt_secret = a", "AIRFLOW__SECRETS__JWT_SECRET=a"},
	"upper-case section":       {"[API_AUTH]\njwt_secret = a"},
	"upper-case name":          {"[api_auth]\nJWT_SECRET = a"},
	"DEFAULT with no section":  {"[DEFAULT]\njwt_secret = a"},
	"empty variable":           {hasSecret, "@JWT_SECRET="},
	"empty value over _cmd":    {secretIs + "\njwt_secret_cmd = echo a"},
	"silent _CMD":              {hasSecret, "@JWT_SECRET_CMD=true"},
	"failing _cmd":             {commandIs + "false"},
	"unclosed quote":           {commandIs + "echo 'a"},
	"lone %":                   {secretIs + "a%b"},
	"unknown %(name)s":         {secretIs + "%(a)s"},
	"%(name)s eleven deep":     {secretIs + "%(a)s\na=%(b)s\nb=%(c)s\nc=%(d)s\nd=%(e)s\ne=%(f)s\nf=%(g)s\ng=%(h)s\nh=%(i)s\ni=%(j)s\nj=%%"},
	"secret not UTF-8":         {secretIs + "\xe9"},
	"repeated name":            {hasSecret + "jwt_secret = b"},
	"repeated section":         {hasSecret + "[api_auth]"},
	"line with no delimiter":   {hasSecret + "junk"},
	"line above the sections":  {"a = b\n" + hasSecret},
	"number with a comment":    {hasSecret + "jwt_leeway = 5 # s"},
	"fraction of a second":     {hasSecret + "jwt_expiration_time = 1.5"},
	"empty Execution audience": {hasSecret + "[execution_api]\njwt_audience ="},
	"RS256 for a secret":       {hasSecret + "jwt_algorithm = RS256"},
	"missing private key":      {hasSecret, "@JWT_PRIVATE_KEY_PATH=$RSA.missing"},
}

var onlyWeAccept = map[string]settingsCase{
	"byte-order mark":       {"\ufeff" + hasSecret},
	"Latin-1 in a comment":  {"# \xe9\n" + hasSecret},
	"leeway written as 5.0": {hasSecret + "jwt_leeway = 5.0"},
	"P-256, no kid":         {"", "@JWT_PRIVATE_KEY_PATH=$P256", "@JWT_ALGORITHM=ES256", "@TRUSTED_JWKS_URL=$JWKS_P256"},
	"P-256, no algorithm":   {"", "@JWT_PRIVATE_KEY_PATH=$P256", "@JWT_KID=k1", "@TRUSTED_JWKS_URL=$JWKS_P256"},
	"P-256, no JWKS":        {"", "@JWT_PRIVATE_KEY_PATH=$P256", "@JWT_ALGORITHM=ES256", "@JWT_KID=k1"},
	"yes for a boolean":     {hasSecret + "[api]\nclient_use_public_certs = yes"},
	"lone % in ssl_cert":    {hasSecret + "[api]\nssl_cert = 5%"},
}

var onlyAirflowAccepts = map[string]settingsCase{
	"lifetime of 0":              {hasSecret + "jwt_expiration_time = 0"},
	"negative leeway":            {hasSecret + "jwt_leeway = -1"},
	"empty REST audience":        {hasSecret + "jwt_audience ="},
	"missing AIRFLOW_CONFIG":     {"", "AIRFLOW_CONFIG=$HOME/none.cfg", "@JWT_SECRET=a"},
	"_SECRET with no backend":    {hasSecret, "@JWT_SECRET_SECRET=a"},
	"secret indented into a kid": {"[api_auth]\njwt_kid = k\n jwt_secret = a", "@JWT_SECRET=b"},
}

// airflowSettings is what read_settings.py reports of one case.
type airflowSettings struct {
	Error                         string
	Execution, REST               airflowAPI
	CLILifetime, WorkloadLifetime float64
	BasePath, AuthManager         string
	TLS                           config.TLS
}

type airflowAPI struct {
	Token, Secret    string
	AcceptsOwnToken  bool
	Audience, Issuer []string
	Leeway           float64
}

func TestSettingsAgreeWithAirflow(t *testing.T) {
	a := newAirflow(t)
	rig.Run(t, a.cli("config", "get-value", "api_auth", "jwt_leeway")) // Any such command writes airflow.cfg.
	generated := string(testkit.Must(os.ReadFile(filepath.Join(a.home, "airflow.cfg"))))
	accepted := maps.Clone(bothAccept)
	accepted["generated by Airflow"] = settingsCase{generated}
	accepted["generated, with variables"] = settingsCase{generated, "@JWT_PRIVATE_KEY_PATH=$ED25519", "@JWT_ISSUER=prod"}

	common := commonVariables(t)
	groups := []struct {
		cases         map[string]settingsCase
		airflow, ours bool
	}{{accepted, true, true}, {bothRefuse, false, false}, {onlyWeAccept, false, true}, {onlyAirflowAccepts, true, false}}

	environs := map[string][]string{}
	for _, group := range groups {
		for name, c := range group.cases {
			require.NotContains(t, environs, name)
			environs[name] = c.environ(t, common)
		}
	}
	var results map[string]airflowSettings
	a.script("read_settings.py", environs, &results)

	for _, group := range groups {
		for name := range group.cases {
			t.Run(name, func(t *testing.T) {
				theirs := results[name]
				ours, err := loadSettings(t, environs[name])
				require.Equal(t, group.airflow, theirs.Error == "", "Airflow: %s", theirs.Error)
				require.Equal(t, group.ours, err == nil, "ours: %v", err)
				if group.airflow && group.ours {
					assertSameAPI(t, theirs.Execution, ours.Execution)
					assertSameAPI(t, theirs.REST, ours.REST)
					assert.InDelta(t, theirs.CLILifetime, ours.CLILifetime.Seconds(), 0)
					assert.InDelta(t, theirs.WorkloadLifetime, ours.Execution.WorkloadLifetime.Seconds(), 0)
					assert.Equal(t, theirs.BasePath, strings.TrimSuffix(testkit.Must(url.Parse(ours.BaseURL)).Path, "/"))
					assert.Equal(t, theirs.AuthManager, ours.AuthManager)
					assert.Equal(t, theirs.TLS, ours.TLS)
					if !theirs.Execution.AcceptsOwnToken || !theirs.REST.AcceptsOwnToken {
						assert.NotEmpty(t, ours.Warnings, "Airflow refuses its own tokens")
					}
				}
			})
		}
	}
	for _, name := range []string{"private key and kid", "RSA with RS512", "RSA with a list", "empty issuer", "JWKS and secret"} {
		assert.False(t, results[name].Execution.AcceptsOwnToken, "our warning about %s is out of date", name)
	}
	for _, name := range []string{"generated by Airflow", "generated, with variables", "JWKS and private key", "RS512 through a JWKS", "P-256"} {
		assert.True(t, results[name].Execution.AcceptsOwnToken, name)
	}
}

// commonVariables names the files that a settingsCase may refer to.
func commonVariables(t *testing.T) []string {
	t.Helper()
	rs512, p256 := testkit.Must(testkit.Key("RS256").WithAlgorithms("RS512")), newECDSAKey(elliptic.P256())
	return []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(),
		"RSA=" + rig.WriteFile(t, "rsa.pem", testkit.PEM(testkit.RSA())),
		"ED25519=" + rig.WriteFile(t, "ed25519.pem", testkit.PEM(testkit.Ed25519())),
		"P256=" + rig.WriteFile(t, "p256.pem", testkit.PEM(p256)),
		"JWKS=" + rig.WriteFile(t, "jwks.json", []byte(testkit.JWKS(testkit.Key("RS256")))),
		"JWKS_K1=" + rig.WriteFile(t, "jwks.json", []byte(testkit.JWKS(rs512.WithID("k1")))),
		"JWKS_P256=" + rig.WriteFile(t, "jwks.json", []byte(testkit.JWKS(keyInKMS(p256).WithID("k1")))),
		"OTHER_FILE=" + rig.WriteFile(t, "other.cfg", []byte(secretIs+"other")),
	}
}

func (c settingsCase) environ(t *testing.T, common []string) []string {
	t.Helper()
	environ := append([]string{"AIRFLOW_HOME=" + filepath.Dir(rig.WriteFile(t, "airflow.cfg", []byte(c[0])))}, common...)
	for _, variable := range c[1:] {
		if name, short := strings.CutPrefix(variable, "@"); short {
			variable = "AIRFLOW__API_AUTH__" + name
		}
		environ = append(environ, variable)
	}
	return environ
}

func loadSettings(t *testing.T, environ []string) (*config.Settings, error) {
	t.Helper()
	opts := config.Options{Environ: environ, Logger: testkit.Quiet}
	if slices.Contains(environ, withBackend) {
		opts.Secret = func(_ context.Context, name string) (string, error) { return "stored under " + name, nil }
	}
	s, err := config.Load(t.Context(), opts)
	if err == nil {
		t.Cleanup(s.Close)
	}
	return s, err
}

func assertSameAPI(t *testing.T, theirs airflowAPI, ours tiToken.Config) {
	t.Helper()
	assert.Equal(t, theirs.Audience, ours.Audience)
	assert.Equal(t, theirs.Issuer, ours.Issuer)
	assert.InDelta(t, theirs.Leeway, max(ours.Leeway, 0).Seconds(), 0)
	if theirs.Secret != "" {
		assert.Equal(t, testkit.Must(keys.Secret([]byte(theirs.Secret))).Fingerprint(), ours.Key.SigningKey().Fingerprint(),
			"Airflow's secret is %q", theirs.Secret)
	}

	// At the same moment and with the same id, the two sign the same header and claims.
	theirHeader, theirClaims := testkit.Peek(theirs.Token)
	issued := testkit.Must(theirClaims["iat"].(json.Number).Int64())
	ours.Now = func() time.Time { return time.Unix(issued, 0) }
	raw := testkit.Must(testkit.Must(tiToken.NewGenerator(ours)).Generate(tiToken.Claims{Subject: testkit.A, JTI: theirClaims["jti"].(string)}))
	ourHeader, ourClaims := testkit.Peek(raw)
	delete(ourClaims, "scope") // Airflow's callers add it.
	assert.Equal(t, theirHeader, ourHeader)
	assert.Equal(t, theirClaims, ourClaims)

	if theirs.AcceptsOwnToken {
		_, err := testkit.Must(tiToken.NewValidator(ours)).Validate(t.Context(), theirs.Token)
		assert.NoError(t, err)
	}
}
