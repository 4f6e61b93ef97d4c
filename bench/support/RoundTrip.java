import jade.core.AID;
import jade.core.Agent;
import jade.core.ProfileImpl;
import jade.core.behaviours.CyclicBehaviour;
import jade.lang.acl.ACLMessage;
import jade.wrapper.AgentContainer;
import java.util.Arrays;
import java.util.Scanner;

/**
 * Times a request and its reply between two JADE agents of one container, as node_vm.js times its calls. Arguments: the
 * content, which JADE passes on unread, a free port, and a folder for its files.
 */
public class RoundTrip {
  public static void main(String[] args) throws Exception {
    ProfileImpl profile = new ProfileImpl("127.0.0.1", Integer.parseInt(args[1]), "bench");
    profile.setParameter("local-host", "127.0.0.1");
    profile.setParameter("detect-main", "false");
    profile.setParameter("jade_imtp_leap_JICP_JICPServer_acceptlocalhostonly", "true");
    profile.setParameter("file-dir", args[2] + "/");
    profile.setParameter("mtps", "");
    AgentContainer container = jade.core.Runtime.instance().createMainContainer(profile);
    container.acceptNewAgent("echo", new Echo()).start();
    container.acceptNewAgent("asker", new Asker(args[0])).start();
  }

  static class Echo extends Agent {
    @Override
    protected void setup() {
      addBehaviour(new CyclicBehaviour() {
        @Override
        public void action() {
          ACLMessage request = blockingReceive();
          ACLMessage reply = request.createReply();
          reply.setPerformative(ACLMessage.INFORM);
          reply.setContent(request.getContent());
          send(reply);
        }
      });
    }
  }

  static class Asker extends Agent {
    private final String content;

    Asker(String content) { this.content = content; }

    @Override
    protected void setup() {
      for (Scanner counts = new Scanner(System.in); counts.hasNextInt(); ) {
        double[] times = new double[counts.nextInt()];
        Arrays.setAll(times, index -> time());
        System.out.println(Arrays.toString(times));
      }
      Runtime.getRuntime().halt(0);
    }

    private double time() {
      long start = System.nanoTime();
      ACLMessage request = new ACLMessage(ACLMessage.REQUEST);
      request.addReceiver(new AID("echo", AID.ISLOCALNAME));
      request.setContent(content);
      send(request);
      if (!blockingReceive().getContent().equals(content)) throw new IllegalStateException("the echo is wrong");
      return (System.nanoTime() - start) / 1000.0;
    }
  }
}
