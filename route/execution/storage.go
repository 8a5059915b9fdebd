package execution

import (
	"errors"
	"regexp"
	"strings"
)

// storagePathClass is data too, but Airflow opens its connection wherever it decodes one.
const storagePathClass = "airflow.sdk.io.path.ObjectStoragePath"

// cloudURL has the schemes that use nothing but their connection. A user in the URL overrides conn_id.
var cloudURL = regexp.MustCompile(`^(?:s3|s3a|s3n|gs|gcs|abfs|abfss|adl)://(?:[\w.-]+@)?[\w.-]+(?:/\P{Cc}*)?$`)

var errStoragePath = errors.New("a deferral's arguments hold an ObjectStoragePath that is not a cloud's URL with a connection and no options")

// checkStoragePath refuses any path that could use the files or the identity of the process that decodes it.
// It reports the path's connections even then, since "deny" and "reserve" hold where that refusal does not.
func checkStoragePath(object jsonText, usesConnection func(id string)) error {
	var path, connection, options jsonText
	_, data, _ := object.wrapped(classTag, "__data__", "__version__")
	if readObject(data, member{"path", &path}, member{"conn_id", &connection}, member{"kwargs", &options}) != nil {
		return errStoragePath
	}
	url, _ := path.text()
	id, _ := connection.text()
	_, rest, _ := strings.Cut(url, "://")
	authority, _, _ := strings.Cut(rest, "/")
	user := authority[:max(strings.LastIndexByte(authority, '@'), 0)]
	for _, name := range [...]string{id, user} {
		if name != "" && !strings.Contains(name, ":") { // What has a colon could be a password, and must not reach a log.
			usesConnection(name)
		}
	}

	if data.size() != 3 || !options.isObject() || options.size() != 0 || !cloudURL.MatchString(url) ||
		strings.Contains(url, "::") || user != "" && user != id || !isLiteralName(id) || strings.Contains(id, ":") { // "::" chains file systems.
		return errStoragePath
	}
	return nil
}
