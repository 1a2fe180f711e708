import java.io.IOException;
import java.net.HttpURLConnection;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.util.List;
import java.util.Map;
import java.util.Set;
import javax.security.auth.callback.Callback;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerExtensionsValidatorCallback;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/** Lets a test judge each OAUTHBEARER sign-in: it is sent the token and then the extensions, a line each. */
public class AskingValidator implements AuthenticateCallbackHandler {
  record Token(String value, Set<String> scope, long lifetimeMs, String principalName, Long startTimeMs)
      implements OAuthBearerToken {}

  private String url;

  public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> logins) {
    url = (String) logins.get(0).getOptions().get("judge");
  }

  public void handle(Callback[] callbacks) throws IOException {
    for (Callback callback : callbacks) {
      if (callback instanceof OAuthBearerValidatorCallback first)
        first.token(new Token(first.tokenValue(), Set.of(), System.currentTimeMillis() + 900_000, "user", null));
      if (callback instanceof OAuthBearerExtensionsValidatorCallback second) {
        StringBuilder lines = new StringBuilder(second.token().value());
        second.inputExtensions().map().forEach((name, value) -> lines.append("\n" + name + "=" + value));
        HttpURLConnection call = (HttpURLConnection) URI.create(url).toURL().openConnection();
        call.setDoOutput(true);
        call.getOutputStream().write(lines.toString().getBytes(StandardCharsets.UTF_8));
        if (call.getResponseCode() != 204) second.error("judge", "access denied");
      }
    }
  }

  public void close() {}
}
