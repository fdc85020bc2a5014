import java.lang.reflect.Field;
import java.net.InetAddress;
import java.util.Arrays;

/**
 * Runs the main class named by the first argument, on loopback only and no longer than its parent.
 *
 * <p>Beam's gRPC servers take no address to bind, and run code for whoever connects. So the JVM's
 * own wildcard address is replaced.
 */
public final class Loopback {
  public static void main(String[] args) throws Exception {
    Field provider = InetAddress.class.getDeclaredField("impl");
    provider.setAccessible(true);
    Object addresses = provider.get(null);
    Field wildcard = addresses.getClass().getDeclaredField("anyLocalAddress");
    wildcard.setAccessible(true);
    wildcard.set(addresses, InetAddress.getLoopbackAddress());

    ProcessHandle.current()
        .parent()
        .ifPresent(parent -> parent.onExit().thenRun(() -> Runtime.getRuntime().halt(1)));

    Class.forName(args[0])
        .getMethod("main", String[].class)
        .invoke(null, (Object) Arrays.copyOfRange(args, 1, args.length));
  }
}
