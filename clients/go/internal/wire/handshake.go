package wire

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
)

// explainHandshake puts the cure before a TLS error whose own text names none.
func explainHandshake(err error) error {
	switch {
	case errors.As(err, new(tls.RecordHeaderError)):
		return fmt.Errorf("the server does not speak TLS on this port, so its URL should start with http:// (%w)", err)
	case errors.As(err, new(x509.UnknownAuthorityError)):
		return fmt.Errorf("the server's certificate is not trusted: check TLS.RootCAs or SUBLET_CA (%w)", err)
	default:
		return err
	}
}
